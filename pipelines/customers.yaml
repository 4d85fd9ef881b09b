# yaml-language-server: $schema=schema.json
# Numbers, categories and gaps. A category that differs costs as much as half the range of a number.
input:
  path: data/customers.csv
  ignore: [id]
  categorical: [channel, member]
scale: range
steps:
  segments: {use: kprototypes, n_clusters: "2:8", gamma: 0.25}
output: ../runs/customers
