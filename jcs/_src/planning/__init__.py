"""Which methods a call takes, and running them in turn."""
