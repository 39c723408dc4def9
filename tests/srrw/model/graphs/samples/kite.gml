# Repeated labels and keys, parallel edges without a flag, a loop, and text over two lines.
Creator "by hand"
graph [
  Note "two
lines"
  node [ id 1 label "Zürich" Longitude 8.5 Latitude 47.4 ]
  node [ id 2 label "Springfield" geo-source "none" ]
  node [ id 3 label "Springfield" ]
  node [ id 4 label "Denver" ]
  edge [ source 1 target 2 key 0 weight 1 ]
  edge [ source 2 target 1 key 0 weight 1e0 ]
  edge [ source 2 target 3 weight 3 ]
  edge [ source 3 target 1 weight 0.5 ]
  edge [ source 3 target 3 weight 9 ]
  edge [ source 3 target 4 weight 1 ]
]
