"""Getting there: a cost-to-go round obstacles and people who stand, and walking beside others."""
