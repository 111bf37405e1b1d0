"""JSON, YAML and TOML, read into plain data."""
