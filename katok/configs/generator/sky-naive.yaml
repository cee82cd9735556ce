extends: sky-cascaded.yaml
output: runs/sky-naive
model: {variant: naive}
