# auto, with what is known of the hand areas: it tells left from right without a label.
name: primed
steps:
  bands:
    type: BandCovariances
    bands: [[8, 13], [13, 30], [7, 11], [10, 15], [13, 20], [20, 30], [4, 8], [30, 40]]
  head:
    type: PrimedEnsemble
    band_prior: [1, 1, 1, 1, 1, 1, 0.4, 0.4]
    # Mu and beta. Upper mu is specific to the limb; lower mu falls for any movement.
    rhythms: [1, 1, 0.5, 1, 0.5, 0.5, 0, 0]
    hands: null  # the classes of the left and the right hand, if their names do not tell
