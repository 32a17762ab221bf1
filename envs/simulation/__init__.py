"""The one simulator behind every env, with its sensors and its referee."""
