# yaml-language-server: $schema=schema.json
# Curate embeddings: cluster them, write them by cluster, then drop near-duplicates and sample each cluster.
#   python pipelines/data/make_embeddings.py runs/documents
#   dclust run pipelines/embeddings.yaml
#   python pipelines/curate.py runs/by_topic runs/curated.parquet
# The input, the run and the export may all be URLs such as s3://lake/documents/.
input:
  path: ../runs/documents
  columns: [embedding]
steps:
  topics: {use: kmeans, n_clusters: 20, metric: cosine}
output: ../runs/embeddings
export:
  path: ../runs/by_topic/
  keep: [id, embedding]
  add: [distance]
  partition_by: cluster
