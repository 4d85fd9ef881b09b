# yaml-language-server: $schema=schema.json
# Classify a raster by its six bands. The scene is synthetic: data/make_scene.py draws it.
# The report shows the classes as a picture, and this writes them with their coordinates and projection:
#   dclust export runs/raster --out runs/cover.nc
input:
  path: data/scene.nc
  feature_dims: [band]
steps:
  cover: {use: kmeans, n_clusters: "2:8"}
output: ../runs/raster
