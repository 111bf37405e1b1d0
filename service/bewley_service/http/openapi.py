"""The parts of the OpenAPI document that FastAPI cannot see, because the routes read specs themselves."""

import json
import re
from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from bewley.example_specs import example_names, load_example
from bewley.specs import MODELS
from bewley_service.http.schemas import ProblemBody

_REFERENCE = "#/components/schemas/{model}"
SPEC_SCHEMA = {"$ref": _REFERENCE.format(model="Spec")}
SPEC_BODY = {"requestBody": {"$ref": "#/components/requestBodies/Spec"}}


def complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    @cache
    def openapi() -> dict[str, Any]:
        document = generate()
        components = document["components"]
        _add_schemas(components["schemas"])
        examples = {name: {"value": load_example(name)} for name in example_names()}
        content = {"application/json": {"schema": SPEC_SCHEMA, "examples": examples}}
        components["requestBodies"] = {"Spec": {"required": True, "content": content}}
        # Callers know these schemas as Job, Problem and Result. In Python, other classes have those names.
        return dict(json.loads(re.sub(r"\b(Job|Problem|Result)Body\b", r"\1", json.dumps(document))))

    app.openapi = openapi  # type: ignore[method-assign]


def _add_schemas(schemas: dict[str, Any]) -> None:
    _, problem = models_json_schema([(ProblemBody, "serialization")], ref_template=_REFERENCE)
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
