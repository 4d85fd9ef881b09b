# yaml-language-server: $schema=schema.json
# Three methods share their passes, and the result is what they agree on.
input: {path: data/customers.csv, ignore: [id]}
scale: range
seed: 0
steps:
  batch: {use: kmeans, n_clusters: "2:12"}
  online: {use: incremental, n_clusters: 4}
  transfer: {use: transfer, criterion: J+}
  agreed: {use: consensus, of: [batch, online, transfer], n_clusters: 4}
output: ../runs/consensus
