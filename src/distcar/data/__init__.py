"""Files become a clean study table."""
