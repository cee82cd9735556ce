extends: ucf101-cascaded.yaml
output: runs/kinetics600-cascaded
model: {classes: 600}
