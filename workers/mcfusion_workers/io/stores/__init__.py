"""The places that keep files: this node's disks, and object stores."""
