"""scikit-learn's interface to the learners. Nothing else in the package imports scikit-learn."""

try:
    from sklearn.utils.validation import validate_data as validate_data  # new in 1.6
except ImportError as error:
    raise ImportError(
        "jcs.sklearn needs a recent scikit-learn. Run: pip install --upgrade scikit-learn"
    ) from error
