"""What every package needs: errors, validated settings, safe writes and the version."""
