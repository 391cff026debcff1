"""Pipelines as plain data, and fitted decoders that go from a recording to predictions."""
