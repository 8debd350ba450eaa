"""What GLMs share with and without random effects: a response of some family, and a link."""
