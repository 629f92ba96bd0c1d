"""What a fit conditions on: policies and claims, their rating factors, and the valuation day."""
