extends: ucf101-cascaded.yaml
output: runs/sky-cascaded
conditional: false
