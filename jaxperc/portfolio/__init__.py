"""The total of many policies: its transform, with events, and what is read from it."""
