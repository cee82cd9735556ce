"""The training objectives. Each loss gives one value a sample, so that a batch can be split in any way."""
