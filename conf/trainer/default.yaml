# For steps that are trained by gradient. null leaves the recipe's or the step's own default.
max_epochs: null
steps: null  # train for about this many gradient steps, unless max_epochs is given
batch_size: null
learning_rate: null
weight_decay: null

# These take a class's name, or a mapping such as {type: SGD, momentum: 0.9}. Your own class goes
# by its dotted name. The last three also take a list.
loss: null  # of torch.nn, or your own function of the output and the labels; cross-entropy
optimizer: null  # of torch.optim; by default AdamW
scheduler: null  # of torch.optim.lr_scheduler, or cosine, one_cycle, plateau
augmentations: null  # of braindecode.augmentation, for training batches only
callbacks: null  # of lightning.pytorch.callbacks; they can monitor train_loss and validation_loss
logger: null  # of lightning.pytorch.loggers, or csv, tensorboard; into OUT/logs

recombine: null  # piece half of each batch together from this many segments of other trials
gradient_clip_val: null
gradient_clip_algorithm: null  # norm or value
class_weight: null  # balanced, or a number for each class

# Early stopping: end after this many epochs without a lower loss on a share of the training
# trials, then train on all of them for the best number of epochs. 0 turns it off.
patience: null
validation_share: null

# Under protocol.calibration, a network goes on with the test subject's trials for this many epochs
# (20), at this share of the learning rate (0.3).
calibration_epochs: null
calibration_rate: null

checkpoint_every: null  # epochs between checkpoints; by default about once a minute; 0 for none
progress: null  # a bar over the epochs; by default only in a terminal
devices: null  # more than 1 trains with DDP: on that many GPUs, or processes with device=cpu
precision: null  # 32-true, bf16-mixed or 16-mixed
