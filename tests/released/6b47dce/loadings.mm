%%MatrixMarket matrix array real general
% row_labels: ['a', 'b']
% column_labels: ['factor 1']
2 1
1.2247448713915892e+00
1.2247448713915889e+00
