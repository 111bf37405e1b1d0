"""The parts of the OpenAPI document that FastAPI cannot see, because the routes read specs themselves."""

from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from bewley.example_specs import example_names, load_example
from bewley.specs import MODELS
from bewley_service.http.schemas import Problem

_REFERENCE = "#/components/schemas/{model}"
SPEC_SCHEMA = {"$ref": _REFERENCE.format(model="Spec")}
SPEC_BODY = {"requestBody": {"$ref": "#/components/requestBodies/Spec"}}


def complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()  # FastAPI keeps it
        components = document["components"]
        if "requestBodies" not in components:
            _add_schemas(components["schemas"])
            examples = {name: {"value": load_example(name)} for name in example_names()}
            content = {"application/json": {"schema": SPEC_SCHEMA, "examples": examples}}
            components["requestBodies"] = {"Spec": {"required": True, "content": content}}
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def _add_schemas(schemas: dict[str, Any]) -> None:
    _, problem = models_json_schema([(Problem, "serialization")], ref_template=_REFERENCE)
    schemas |= problem["$defs"]
    references, specs = models_json_schema(
        [(spec, "validation") for spec in MODELS.values()], ref_template=_REFERENCE
    )
    if shared := schemas.keys() & specs["$defs"].keys():
        raise RuntimeError(f"a part of a spec and a reply have the same name: {shared}")
    mapping = {name: references[spec, "validation"]["$ref"] for name, spec in MODELS.items()}
    schemas |= specs["$defs"]
    schemas["Spec"] = {
        "description": "An economy and a task. `model` says which fields it has.",
        "oneOf": [{"$ref": reference} for reference in mapping.values()],
        "discriminator": {"propertyName": "model", "mapping": mapping},
    }
