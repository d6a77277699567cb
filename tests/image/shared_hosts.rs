//! Images that hold more than packages: adopted files and directories, and links between directories.
