extends: kinetics600-cascaded.yaml
output: runs/kinetics600-naive
model: {variant: naive}
