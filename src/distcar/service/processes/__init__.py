"""The drivers and the broker, the front end's hold on them, and the bounds on their memory."""
