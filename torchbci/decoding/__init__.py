"""Fitted decoders that go from a recording to predictions."""
