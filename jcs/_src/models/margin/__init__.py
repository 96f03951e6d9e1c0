"""Large-margin learners."""
