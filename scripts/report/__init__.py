"""Results for people: tables, charts, animations and the one-file page."""
