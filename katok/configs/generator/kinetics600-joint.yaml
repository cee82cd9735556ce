extends: kinetics600-cascaded.yaml
output: runs/kinetics600-joint
model: {variant: joint}
