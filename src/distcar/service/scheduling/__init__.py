"""From a submission to a final state: what is refused, what runs next, and who hears of it."""
