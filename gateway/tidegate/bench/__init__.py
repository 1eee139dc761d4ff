"""`tidegate bench`: a scratch gateway, the load on it, and the report."""
