extends: ucf101-cascaded.yaml
output: runs/ucf101-joint
model: {variant: joint}
