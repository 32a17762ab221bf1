"""Running agents on seeded episodes, and measuring and comparing them."""
