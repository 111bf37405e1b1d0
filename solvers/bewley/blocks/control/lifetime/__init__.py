"""A `control` agent with a `lifetime`, whose cohorts overlap."""
