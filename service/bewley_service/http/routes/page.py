"""The page at `/`, and the files that it loads."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, Response

from bewley_service.http.problems import ProblemError

router = APIRouter(include_in_schema=False)

# Not from `mimetypes`: a system may list another type for scripts, and browsers then refuse a module.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "connect-src 'self'",
    "img-src 'self' blob:",  # plots are fetched, since they may need a key
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # no text can become markup
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",  # or an upgrade could mix old modules with new
}
_FILES = {
    entry.name: (entry.read_bytes(), media_type)
    for entry in files("bewley_service").joinpath("page").iterdir()
    if (media_type := _TYPES.get(PurePath(entry.name).suffix))
}


@router.get("/")
async def get_page() -> Response:
    return await get_page_file("index.html")


@router.get("/page/{name}")
async def get_page_file(name: str) -> Response:
    if name not in _FILES:
        raise ProblemError(404, "not_found", "the page has no such file.")
    content, media_type = _FILES[name]
    return Response(content, media_type=media_type, headers=_HEADERS)
