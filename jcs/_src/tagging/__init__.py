"""The tagger: from texts or rows to tags, with its features, settings and calibration."""
