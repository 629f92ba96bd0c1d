"""From cells to values: numbers, dates, currencies, and headers with their units."""
