"""The request path: listeners, the pipeline, routes, upstreams and the spool."""
