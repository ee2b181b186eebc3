%%MatrixMarket matrix array real general
% row_labels: ['=ux', 'uy']
% column_labels: ['fx', '\u03b8']
2 2
2.0000000000000000e+00
9.9999999999999989e-01
9.9999999999999989e-01
3.0000000000000009e+00
