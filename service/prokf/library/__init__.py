"""What `import prokf` offers."""
