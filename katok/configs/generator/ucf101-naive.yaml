extends: ucf101-cascaded.yaml
output: runs/ucf101-naive
model: {variant: naive}
