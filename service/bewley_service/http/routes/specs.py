"""Help with writing specs."""

import inspect
from functools import cache

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from bewley.example_specs import example_names, load_example
from bewley.models.validation import parse_spec
from bewley.specs import MODELS
from bewley_client.text import suggest
from bewley_service.http.dependencies import PostedSpec
from bewley_service.http.openapi import SPEC_BODY, SPEC_SCHEMA
from bewley_service.http.problems import ProblemError, problems
from bewley_service.http.schemas import ExampleEntry, ExampleList, ModelEntry, ModelList, Validation

router = APIRouter(tags=["specs"])


@router.post(
    "/validate", response_model=Validation, responses=problems(413, 415, 422), openapi_extra=SPEC_BODY
)
async def validate(posted: PostedSpec) -> Response:
    """Check a spec without solving it. One that passes may still turn out to have no solution."""
    return Response(f'{{"spec":{posted.spec}}}', media_type="application/json")


@router.get("/models")
@cache
def list_models() -> ModelList:
    """Each model, with the JSON Schema of its specs."""
    entries = [
        ModelEntry(name=name, description=inspect.getdoc(spec) or "", spec_schema=spec.model_json_schema())
        for name, spec in MODELS.items()
    ]
    return ModelList(models=entries)


@router.get("/examples")
@cache
def list_examples() -> ExampleList:
    """The ready specs."""
    specs = {name: parse_spec(load_example(name)) for name in example_names()}
    entries = [
        ExampleEntry(name=name, description=spec.description or "", model=spec.model, task=spec.task.type)
        for name, spec in specs.items()
    ]
    return ExampleList(examples=entries)


@router.get(
    "/examples/{name}",
    responses={200: {"content": {"application/json": {"schema": SPEC_SCHEMA}}}} | problems(404),
)
def get_example(name: str) -> JSONResponse:
    """A spec that can be posted as it is."""
    if name not in example_names():
        raise ProblemError(404, "not_found", f"there is no such example. {suggest(name, example_names())}")
    return JSONResponse(load_example(name))
