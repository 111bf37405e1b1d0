"""The HTTP API.

A posted spec passes `origins` and `dependencies` (who may ask), then `admission` (is the spec valid and affordable),
and `routes.jobs` queues it. A result goes back through `streaming`, or through `routes.exports` as a picture or a
table. `app` puts these together, and `api` runs them on a socket.
"""
