# Your own module: features.module._target_=package.Class.
kind: module
