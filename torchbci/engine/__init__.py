"""Many fits of one pipeline: sharing, batching, memory and the device."""
