# yaml-language-server: $schema=schema.json
# A 512 MB store in a budget of 128 MiB. Make the store first:
#   dclust generate runs/large.zarr --rows 4M --columns 32 -k 20
input: ../runs/large.zarr
memory: 128MiB
steps:
  clusters: {use: kmeans, n_clusters: 20}
output: ../runs/larger_than_memory
