"""What the routes share: arguments, and the parts of OpenAPI that their signatures cannot give."""

from __future__ import annotations

from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Path, Query, Request
from fastapi.security import HTTPBearer

from mcfusion.schemas import ErrorBody
from mcfusion.service.context import Service
from mcfusion.service.faults import STATUS_OF
from mcfusion_core.job.schema import Job

DESCRIPTION = """
Exact draws from a product of sub-posteriors. Upload any data, submit a job, follow it, and fetch
its result. Every error has the body `{"error": {"code", "message", "field"}}`.
"""

_EXAMPLES = {
    "quartic": {
        "summary": "Four copies of a typed density",
        "value": {
            "sub_posteriors": [{"kind": "density", "log_density": "-x^4/8", "copies": 4}],
            "draws": 1000,
            "seed": 1,
        },
    },
    "experts": {
        "summary": "Two experts' views of one rate",
        "value": {
            "sub_posteriors": [
                {"kind": "distribution", "family": "beta", "args": {"a": a, "b": b}, "power": 0.5}
                for a, b in ((4, 12), (9, 15))
            ],
            "draws": 1000,
        },
    },
    "regression": {
        "summary": "Logistic regression on four shards of a table under the data root",
        "value": {
            "sub_posteriors": [
                {
                    "kind": "regression",
                    "family": "bernoulli",
                    "formula": "switched ~ arsenic + distance",
                    "data": "wells.csv",
                    "shards": 4,
                }
            ]
        },
    },
}
_JOB = {"schema": {"$ref": "#/components/schemas/Job"}, "examples": _EXAMPLES}
_BYTES = {"type": "string", "format": "binary"}
_RAW = {"schema": _BYTES}
_FORM = {"type": "object", "properties": {"file": _BYTES}, "required": ["file"]}


def _body(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


def json_body(schema: dict[str, Any]) -> dict[str, Any]:
    return _body({"application/json": {"schema": schema}})


JOB_BODY = _body({"application/json": _JOB, "application/yaml": _JOB})
FILE_BODY = _body({"multipart/form-data": {"schema": _FORM}, "application/octet-stream": _RAW})
TABLE_BODY = _body({"text/csv": _RAW, "application/octet-stream": _RAW})

Responses = dict[int | str, dict[str, Any]]


def errors(*codes: str) -> Responses:
    def described(status: int) -> str:
        return " or ".join(f"`{code}`" for code in codes if STATUS_OF[code] == status)

    statuses = (STATUS_OF[code] for code in codes)
    return {status: {"model": ErrorBody, "description": described(status)} for status in statuses}


def media(description: str, *types: str) -> Responses:
    return {200: {"description": description, "content": {name: {} for name in types}}}


def add_job_schema(app: FastAPI) -> None:
    """The routes read jobs themselves, for YAML and for better errors, so FastAPI has none."""
    schema = Job.model_json_schema(ref_template="#/components/schemas/{model}")
    app.openapi()["components"]["schemas"] |= schema.pop("$defs") | {"Job": schema}


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
JobId = Annotated[str, Path(alias="id")]
Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=10**9)]

OF_JOB = errors("not_found")
OF_RESULT = errors("not_found", "no_result")


def api_router() -> APIRouter:
    # This only describes the token. The guards enforce it.
    token = HTTPBearer(auto_error=False, description="The server's MCFUSION_TOKEN")
    refusals = errors("unauthorized", "forbidden", "invalid_input")
    return APIRouter(prefix="/v1", dependencies=[Depends(token)], responses=refusals)
