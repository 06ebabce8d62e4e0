"""Pictures, scans and maps: their formats, and where their voxels lie in space."""
