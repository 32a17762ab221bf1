"""Many agents on identical episodes: what to run, where it is kept, and who runs it."""
