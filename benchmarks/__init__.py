"""Speed, as a ratio to what a competent researcher would write. Run ``python -m benchmarks``."""
