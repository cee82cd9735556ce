# The second of the two runs that make tiny-generator-v2. The two registers of tiny-v2 differ, and
# a cascade that cannot tell them apart gives its samples a colour cast.
extends: tiny-generator.yaml
init: runs/tiny-generator/model
output: runs/tiny-generator-v2
model:
  unplaced_rows: 1 # the second register gets a position, by which the network tells it from the first
stream: 0
steps: 400
optimizer: {lr: 1.0e-3, warmup: 20}
