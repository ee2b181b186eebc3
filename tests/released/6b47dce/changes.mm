%%MatrixMarket matrix array real general
% row_labels: ['a', 'b']
% column_labels: ['a', 'b']
2 2
5.0000000000000022e-01
-5.0000000000000000e-01
-5.0000000000000000e-01
4.9999999999999978e-01
