"""One law of an attack's loss, and what terms and a period make of it."""
