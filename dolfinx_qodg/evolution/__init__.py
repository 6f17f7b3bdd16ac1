"""Steps in time: the clock, what it remembers, and how it chooses and judges a step."""
