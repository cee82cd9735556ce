extends: lambda-0.01.yaml
output: runs/sparsity/lambda-0.1
loss: {sparsity: 0.1}
