extends: sky-cascaded.yaml
output: runs/sky-joint
model: {variant: joint}
