"""`check_step`: the test that a step keeps what its traits promise."""
