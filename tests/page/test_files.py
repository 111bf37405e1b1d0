"""How the page's files are served."""

from importlib.resources import files


def test_the_page_needs_no_key_and_allows_only_its_own_files(guarded):
    policy = guarded.http.get("/").headers["Content-Security-Policy"]
    directives = {name: sources for name, *sources in map(str.split, policy.split(";"))}
    assert directives["default-src"] == directives["frame-ancestors"] == ["'none'"]
    assert directives["script-src"] == directives["connect-src"] == ["'self'"]
    assert "unsafe" not in policy


def test_nothing_else_is_served_beside_it(http):
    assert http.get("/page/main.js").headers["Content-Type"].startswith("text/javascript")
    assert files("bewley_service").joinpath("page", "..", "settings.py").is_file()
    for name in ("missing.js", "..%2Fsettings.py"):
        assert http.get(f"/page/{name}").status_code == 404
