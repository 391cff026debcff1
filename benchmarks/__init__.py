"""Speed as ratios to the tools that users have today. Run ``python -m benchmarks --help``."""
